"""What is done with the controls: all are kept, or some are selected and the rest balanced."""
