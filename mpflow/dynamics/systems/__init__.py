"""A file for each kind of system. `base.Dynamics` says what each must provide."""
