"""What a study asks for: its forcings, its observables, and the numbers that pair them."""
