"""The mixture: Student components on scales that stretch each axis of the cube to the whole line."""
