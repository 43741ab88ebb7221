"""From a data frame and a specification to the arrays that the methods read."""
