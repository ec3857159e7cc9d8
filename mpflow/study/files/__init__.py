"""The files that a study names, read into the plain numbers that it carries to the workers.

Every part of a file is either used or named. Readers raise ValueError, with the file, the cause and a remedy.
"""
