"""What several methods are built from: projections, the leave-out first stage, and IV with every control kept."""
