"""The one join: match the rows of any table that goes with X to those of X."""
