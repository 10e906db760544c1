"""Tables that are read through Arrow: what Parquet, Feather and objects in memory share."""
