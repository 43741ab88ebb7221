"""What tests or describes a fit, whatever its method: a file for each check, and for each question asked later."""
