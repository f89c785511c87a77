"""The way into every fit: from a user's data to checked, counted rows."""
