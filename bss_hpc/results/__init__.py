"""A method's outcome in the user's names and units, as data and as text."""
