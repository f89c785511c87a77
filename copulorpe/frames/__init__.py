"""Users' containers: taking columns out of frames and arrays, and giving labelled results back."""
