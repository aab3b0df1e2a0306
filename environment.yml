# DOLFINx from conda-forge. Then install this package with: pip install --no-deps .
name: fem-battery
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - mpi4py
  - c-compiler
  - python-gmsh>=4.13
  - imagecodecs
  - lazy-loader
  - matplotlib-base
  - numba
  - numpy>=2
  - pillow
  - scipy
  - tifffile
  - tqdm
  - pip
