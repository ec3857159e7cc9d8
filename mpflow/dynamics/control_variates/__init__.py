"""Functions of known mean that are added to the observables to lower their variance."""
