"""The zarr run store: its layout, manifest and lock. docs/store.md describes the format."""
