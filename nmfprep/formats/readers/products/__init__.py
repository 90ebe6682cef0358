"""Products: layouts of named arrays that an agency or a program lays down inside HDF5, NetCDF or zarr."""
