"""Files and tables in, one checked data frame out."""
