"""Shapes, calibration, the Band, and the coverage study."""
