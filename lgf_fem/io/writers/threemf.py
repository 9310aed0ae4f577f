"""A surface as a 3MF file (3MF Core Specification 1.3), which keeps its triangles joined."""

import zipfile
from pathlib import Path

from lgf_fem.geometry.surface import Surface
from lgf_fem.io.atomic import replacing

_HEAD = '<?xml version="1.0" encoding="UTF-8"?>\n'
_TYPES = """<!-- lgf_fem -->
<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types">
<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>
<Default Extension="model" ContentType="application/vnd.ms-package.3dmanufacturing-3dmodel+xml"/>
</Types>
"""
_RELATIONS = """<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">
<Relationship Id="rel0" Target="/3D/3dmodel.model" Type="http://schemas.microsoft.com/3dmanufacturing/2013/01/3dmodel"/>
</Relationships>
"""
_MODEL = """<model unit="{unit}" xml:lang="en-US" xmlns="http://schemas.microsoft.com/3dmanufacturing/core/2015/02">
<metadata name="Application">lgf_fem</metadata>
<resources><object id="1" type="model"><mesh>
<vertices>
{vertices}</vertices>
<triangles>
{triangles}</triangles>
</mesh></object></resources>
<build><item objectid="1"/></build>
</model>
"""
# The format's units, in millimetres.
UNITS = {"micron": 1e-3, "millimeter": 1.0, "centimeter": 10.0, "inch": 25.4, "foot": 304.8, "meter": 1e3}


def write(shape: Surface, path: Path, unit: str) -> None:
    vertices = "".join(f'<vertex x="{x!r}" y="{y!r}" z="{z!r}"/>\n' for x, y, z in shape.points.tolist())
    triangles = "".join(f'<triangle v1="{a}" v2="{b}" v3="{c}"/>\n' for a, b, c in shape.triangles.tolist())
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as package:
        # Not compressed, so that its comment can be the file's signature.
        package.writestr("[Content_Types].xml", _HEAD + _TYPES, zipfile.ZIP_STORED)
        package.writestr("_rels/.rels", _HEAD + _RELATIONS)
        package.writestr("3D/3dmodel.model", _HEAD + _MODEL.format(unit=unit, vertices=vertices, triangles=triangles))
