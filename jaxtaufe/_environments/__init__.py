"""The random processes that rates may read, and their stationary laws."""
