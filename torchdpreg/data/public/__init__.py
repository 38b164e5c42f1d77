"""The rows of `public=`. No guarantee covers them, so their values may steer and may raise."""
