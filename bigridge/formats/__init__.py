"""A file or a folder for each format that bigridge reads. `registry` lists them."""
