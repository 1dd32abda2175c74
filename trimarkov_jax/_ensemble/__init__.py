"""The ensemble Kalman filter and smoother."""
