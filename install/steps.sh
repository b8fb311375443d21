# shellcheck shell=bash disable=SC2154 # $state is set by the route that calls these
# A set-up is a row of steps. Each runs once, and leaves a log and a mark in the folder $state.

fail() {
    printf 'run: %s\n' "$@" >&2
    exit 1
}

# Inside a step, whose own output goes to its log, this still reaches the user.
tell() {
    echo "run: $1" >&3
}

fingerprint() {
    cksum | cut -d' ' -f1
}

# use_state FOLDER: keep logs and marks there, and wait until no other set-up works on it.
use_state() {
    state=$1
    mkdir -p "$state/logs" "$state/done" ||
        fail "cannot write to $state; free some space, or set STOKES_DARCY_HOME to another folder"
    # An environment that an administrator has finished is used as it is.
    [[ -w $state ]] && command -v flock >/dev/null || return 0
    exec 9>"$state/lock"
    flock --wait 5 9 || { echo "run: waiting for another set-up of $state"; flock 9; }
}

is_offline() {
    grep -qiE 'resolve (host|proxy)|name resolution|network is unreachable|CondaHTTPError.* 000|(could not|couldn.t|failed to|cannot|unable to) connect|NewConnectionError|ProxyError|connection (refused|reset|timed out)|timeout was reached|certificate.verify|SSL (peer )?certificate' "$1"
}

# The usual causes of a failed step, each with its remedy.
diagnose() {
    local log=$1 folder
    for folder in "$state" "${TMPDIR:-/tmp}"; do
        # A full disk may have had no room for the message.
        if (($(df -Pk "$folder" | awk 'NR == 2 {print $4}') < 50000)); then
            echo "the disk of $folder is full. Free some space: the environment takes 6 GB"
            return
        fi
    done
    if grep -qiE 'no space left|quota exceeded|write failed|failed writing' "$log"; then
        echo "a disk is full. Free 6 GB, or set STOKES_DARCY_HOME or TMPDIR to a folder that has it"
    elif is_offline "$log"; then
        echo "the package servers cannot be reached. Check the network, and any proxy settings"
    elif grep -qiE 'Killed signal|out of memory|MemoryError|cannot allocate memory' "$log"; then
        echo "the memory ran out. Compiling takes 2 GB"
    else
        echo "the lines above give the cause. If it persists, delete $state to start afresh"
    fi
}

show_clock() {
    local began=$SECONDS
    set +e
    while sleep 1 && kill -0 $$ 2>/dev/null; do
        if [[ -t 2 ]]; then
            printf '\r\033[K     %4d s  %.60s' $((SECONDS - began)) "$(tail -n 1 "$1")"
        elif (((SECONDS - began) % 60 == 0)); then
            echo "     $((SECONDS - began)) s"
        fi
    done
}

# step NAME DESCRIPTION COMMAND...
step() {
    local name=$1 description=$2 log=$state/logs/$1.log clock status stopped=
    local again="the same command continues from this step"
    shift 2
    [[ -e $state/done/$name ]] && return
    mkdir -p "$state/logs" "$state/done"
    echo "run: $description"
    show_clock "$log" 9>&- &
    clock=$!
    trap 'stopped=130' INT
    trap 'stopped=143' TERM
    # Not `... || fail`: that would switch off errexit inside the step.
    set +e
    (set -e; "$@") 3>&2 >"$log" 2>&1
    status=$?
    kill "$clock" 2>/dev/null
    wait "$clock" 2>/dev/null
    set -e
    trap - INT TERM
    [[ -t 2 ]] && printf '\r\033[K'
    if [[ -n $stopped ]]; then
        echo "run: interrupted in step '$name'; $again" >&2
        exit "$stopped"
    fi
    if ((status)) || ! touch "$state/done/$name"; then
        tail -n 15 "$log" || true
        fail "step '$name' failed; its log is $log" "$(diagnose "$log")" "$again"
    fi
}

# locked_or_else LOCKED OTHERWISE ARGUMENTS...: run the second only if the lock itself is at fault.
# The log is that of the step under way.
locked_or_else() {
    "$1" "${@:3}" && return
    is_offline "$log" && return 1
    grep -qiE 'could not solve|PackagesNotFound|Unsatisfiable|nothing provides|(HTTP|status|error:?) ?\(?40[34]|\b40[34]\b.*(not found|forbidden)|No matching distribution|ResolutionImpossible' "$log" ||
        return 1
    tell "the locked versions cannot be had here, so taking the newest that environment.yml and Firedrake allow"
    "$2" "${@:3}"
}
