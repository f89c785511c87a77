"""The model file, and writing any file safely."""
