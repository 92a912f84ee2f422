"""What is minimised, the solver that does it, and the working fit that the steps pass on."""
