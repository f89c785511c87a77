"""The errors of answers, and checks of a model against rows."""
