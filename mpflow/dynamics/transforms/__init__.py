"""Changes to a step that work with any space and process."""
