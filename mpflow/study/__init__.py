"""Turns text into a checked, frozen `Study`. Nothing here knows how a study is run."""

from mpflow.study.schema import Study, StudyLike, load

__all__ = ["Study", "StudyLike", "load"]
