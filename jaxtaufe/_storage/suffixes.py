"""The extensions that choose the format of a written file."""

CSV = (".csv",)
NETCDF = (".nc", ".nc4", ".netcdf", ".h5")
IMAGES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")
