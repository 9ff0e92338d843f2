"""Fields that switch: finding their surfaces, and flying across and along them."""
