"""The equations of motion, each written once for every space."""
