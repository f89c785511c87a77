"""What a column is (its axis) and what is known of its values."""
