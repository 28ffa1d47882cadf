# Every version that the set-up pins. The scripts beside this one read it with `source`.

RELEASE=2026.10 FIREDRAKE=2026.10.0 PETSC=3.26.0
# What Firedrake's own build imports.
BUILD_TOOLS=(setuptools wheel Cython pybind11 pkgconfig hatchling)
LIBRARIES=(petsctools firedrake-rtree rtree libsupermesh)

# The route from conda-forge. Each entry is a name, a version and perhaps a build.
CONDA_PACKAGES=(
    'python 3.12.*' "petsc ==$PETSC real*" "petsc4py ==$PETSC" 'openmpi 5.*' 'mpi4py 4.*'
    'gcc 14.*' 'gxx 14.*' 'gfortran 14.*' # With a later GCC, Firedrake optimises its kernels less.
    pkg-config pip cmake ninja # The last two and Fortran serve libsupermesh.
    libgl libglu xorg-libxcursor xorg-libxinerama xorg-libxft xorg-libxrender # For gmsh
)
H5PY=3.16.0
# For users without a conda client: ours, the least Python 3 that it runs on, and a pip to fetch it.
CONDA_CLIENT=('py-rattler==0.28.*' pyyaml) CLIENT_PYTHON=10 CLIENT_PIP=25.2

# The oldest release that stcontrol is tested with, for the route from source. It sets no upper
# limits, and does not work with all later packages.
use_2025_4() {
    RELEASE=2025.4 FIREDRAKE=2025.4.3 PETSC=3.23.4
    BUILD_TOOLS+=('setuptools<79' 'Cython<3.1' 'numpy<2.3' 'scipy<1.16')
    LIBRARIES=(immutabledict rtree 'libsupermesh<2026' 'loopy<2025.3' 'islpy<2025.3' 'pytools<2026')
}
