"""The rows with their sampling noise, and the frame of coordinates that programs work in."""
