"""A file for each family of estimators: when it applies, what it sums, and how sums become an estimate."""
