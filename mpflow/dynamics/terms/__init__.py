"""The contributions to a system's energy and force."""
