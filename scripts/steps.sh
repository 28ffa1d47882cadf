# What both routes of the set-up share: steps that resume, their logs, and a lock.
#
# Each finished step leaves a stamp in $folder/done. The stamp "ready" marks a working environment.

say() { printf '%s\n' "$@" >&2; }
fail() { say "$@"; exit 1; }

OWN_INSTALL="Install Firedrake as https://www.firedrakeproject.org/install.html describes,
activate its environment, and run the same command again."

# enter FOLDER sets $folder, and waits until no other set-up works there.
enter() {
    mkdir -p "$1/done" "$1/logs" ||
        fail "Cannot write to $1. Set STCONTROL_CACHE to another folder."
    folder=$(cd "$1" && pwd)
    [[ $folder != *[[:space:]]* ]] ||
        fail "PETSc cannot work in '$folder', a path with spaces. Set STCONTROL_CACHE to another."
    exec 9>"$folder/lock"
    local status=0
    flock --nonblock --conflict-exit-code 75 9 2>/dev/null || status=$?
    if ((status == 75)); then
        say "Waiting for another set-up in $folder."
        flock 9
    elif ((status)); then # Some file systems of clusters have no locks. All have mkdir.
        [[ ! -d $folder/busy ]] ||
            say "Waiting for another set-up. If there is none, remove $folder/busy."
        until mkdir "$folder/busy" 2>/dev/null; do sleep 2; done
        trap '[[ $BASHPID != "$$" ]] || rmdir "$folder/busy"' EXIT # A child may inherit this.
    fi
}

# Let nothing of the user's shell, such as a loaded module, reach into the build. Settings for
# mirrors, proxies and certificates stay.
isolate() {
    unset PETSC_DIR PETSC_ARCH PYTHONPATH PYTHONHOME MAKEFLAGS MFLAGS MAKELEVEL PIP_TARGET PIP_PREFIX
    export PIP_USER=0 PIP_REQUIRE_VIRTUALENV=0 PYTHONNOUSERSITE=1 OMP_NUM_THREADS=1
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
}

clock() { printf '[%d:%02d]' $((SECONDS / 60)) $((SECONDS % 60)); }

# logged NAME CURE COMMAND... runs a command into the step's log, and ends the set-up if it fails.
logged() {
    local name=$1 cure=$2 log=$folder/logs/$1.log status=0
    shift 2
    while sleep 30 >/dev/null 2>&1 && kill -0 $$ 2>/dev/null; do
        say "$(clock)   still at work"
    done 9>&- >/dev/null &
    local ticker=$!
    "$@" >>"$log" 2>&1 || status=$?
    kill "$ticker" 2>/dev/null || true
    ((status)) || return 0
    tail -n 25 "$log" >&2
    if grep -qi 'no space left\|quota exceeded' "$log" 2>/dev/null; then
        cure="The disk or your quota is full. Make room, or set STCONTROL_CACHE to another folder."
    fi
    say "" "The set-up stopped in the step '$name'. Its whole log is $log." "$cure" \
        "Then run the same command again: finished steps are kept."
    exit "${FAILURE:-1}"
}

# step NAME DESCRIPTION CURE runs build_NAME unless its stamp exists.
step() {
    [[ -e $folder/done/$1 ]] && return
    say "$(clock) $2"
    logged "$1" "$3" "build_$1"
    touch "$folder/done/$1"
}

NETWORK="Check that pip reaches PyPI. It follows PIP_INDEX_URL, pip.conf and HTTPS_PROXY."
COMPILER="Check that 2 GB of memory are free, and look for the first error in the log."

build_ready() {
    "$python" -c 'from firedrake import *; assert assemble(1 * dx(UnitSquareMesh(2, 2))) > 0.99'
}

# finish ACTIVATE checks the environment, which that script activates.
finish() {
    step ready "Checking the installation" "If the log shows no cause, delete $folder."
    say "$(clock) Firedrake is ready. To use it yourself:" "    source $1"
}
