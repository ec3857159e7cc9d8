"""A file for each family of schemes. `base.Scheme` says what each must provide."""
