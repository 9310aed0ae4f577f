# For clusters, Macs and ARM. In a checkout:
#   conda env create -f environment.yml && conda activate lgf_fem && pip install --no-deps .
name: lgf_fem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - c-compiler
  - fenics-dolfinx=0.11
  - mpich
  - h5py
  - jinja2
  - lxml
  - matplotlib-base
  - meshio
  - numpy
  - ocp
  - openpyxl
  - psutil
  - pydantic
  - python-dateutil
  - python-gmsh
  - pyvista
  - rich
  - scipy
  - threadpoolctl
  - tomli-w
  - typer
  - pip
  - pip:
      - dolfinx-adjoint
      - filelock>=4.7
      # That of conda-forge lacks the predicates.
      - libigl>=2.6.1
      - mmgpy
      - platformdirs>=4.16
      - pyadjoint-ad
      - segyio
