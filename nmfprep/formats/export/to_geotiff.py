"""The abundances as a GeoTIFF."""

from pathlib import Path
from typing import Any

from nmfprep.formats.export.contents import Contents
from nmfprep.formats.export.gdal_maps import control_points, write_raster
from nmfprep.formats.export.map_grid import on_map_grid

TILE = 256  # pixels along the side of a block


def write_geotiff(contents: Contents, folder: Path) -> None:
    from rasterio.control import GroundControlPoint
    from rasterio.crs import CRS

    profile: dict[str, Any] = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band"}
    profile |= {"compress": "deflate", "predictor": 3, "num_threads": "all_cpus", "bigtiff": "if_safer"}
    if points := control_points(contents.result):
        profile["gcps"] = [GroundControlPoint(*point) for point in points]
        profile["crs"] = contents.result.attrs.get("crs") or CRS()
    write_raster(
        on_map_grid(contents), folder / "abundances.tif", contents.material_names, driver="GTiff", **profile
    )
