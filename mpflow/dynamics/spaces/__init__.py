"""How a state is laid out, and the sums and derivatives that go with that layout."""
