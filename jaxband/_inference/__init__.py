"""From an estimated line to draws of its error, and from those to a calibrated band."""
