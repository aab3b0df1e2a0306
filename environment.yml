# DOLFINx from conda-forge. Then install this package with: pip install --no-deps .
name: fem-battery
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py>=3.23.5
  - mpich
  - mpi4py>=4.1
  - c-compiler
  - python-gmsh>=4.13.1
  - h5py>=3.12.1
  - lazy-loader>=0.4
  - matplotlib-base>=3.10.7
  - mrcfile>=1.5.3
  - numba>=0.61.2
  - numpy>=2.2
  - openpyxl>=3.1.5
  - pandas>=2.2.3
  - pillow>=10.4
  - scipy>=1.15
  - tifffile>=2026.3.3
  - tqdm>=4.66
  - pip
  # conda-forge's chardet may be too old, and the other two conflict there with DOLFINx and NumPy 2.
  - pip:
      - chardet>=7.7
      - imagecodecs>=2026.3.6
      - pynrrd>=1.1.1
