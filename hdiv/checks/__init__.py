"""What tests or describes a fit, whatever its method."""
