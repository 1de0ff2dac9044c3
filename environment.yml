# ASTRA and TomoPy from conda-forge, and astra_ep from this folder:
#   conda env create -f environment.yml
name: astra_ep
channels:
  - conda-forge
dependencies:
  - python>=3.10,<3.14
  - astra-toolbox>=2.3
  - tomopy
  - numba>=0.60
  - pip
  - pip:
      - .[files]
