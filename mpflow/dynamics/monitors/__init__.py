"""What a practitioner watches in a system of many particles."""
