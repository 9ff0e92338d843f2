"""Process noise, estimated apart from the errors of observation by an extended Kalman filter."""
