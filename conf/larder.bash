# Bash completion for larder. The commands, options and keys come from its own help.
# shellcheck shell=bash

_larder_commands() {
    "$1" --help 2>/dev/null | sed -n '/^Commands:/,/^$/s/^  \([a-z-]*\) .*/\1/p'
}

# Prints each option as the help has it, with the name of its value if it takes one.
_larder_options() {
    "$1" "$2" --help 2>/dev/null |
        sed -n '/^Options:/,/^$/s/^  \(-., \)\{0,1\}\(--[a-z-]*\( [^ ]\{1,\}\)\{0,1\}\).*/\2/p'
}

# Prints the words that begin the help's list of terms: the keys of set, the actions of fault.
_larder_terms() {
    "$1" "$2" --help 2>/dev/null |
        sed -n '/^Options:/q; /^  larder /d; s/^  \([a-z0-9-]\{1,\}\)\( .*\)\{0,1\}$/\1/p'
}

# Prints the names in the server's table of devices (DEVICE) or of volumes (VOLUME).
_larder_names() {
    local program=$1 heading=$2 run_dir=() i
    shift 2
    for ((i = 1; i <= $#; i++)); do
        [[ ${!i} == --run-dir ]] && run_dir=("${@:i:2}")
        [[ ${!i} == --run-dir=* ]] && run_dir=("${!i}")
    done
    "$program" status --all "${run_dir[@]}" 2>/dev/null |
        sed -n "/^$heading /,/^\$/{/^$heading /d; s/^\([A-Za-z0-9._-]\{1,\}\) .*/\1/p;}"
}

# Prints the plain words of a syntax such as `idle|lazy` or `SIZE|off`.
_larder_choices() {
    tr '|' '\n' <<<"$1" | grep -v '[A-Z]'
}

_larder_operands() {
    local program=$1 command=$2 place=$#
    case $command in
    serve | check | abandon | replay)
        "$program" help keys 2>/dev/null | sed -n 's/^  \([a-z0-9-]*=\).*/\1/p'
        ;;
    set) _larder_terms "$program" set | sed 's/$/=/' ;;
    help) _larder_commands "$program" && printf '%s\n' commands keys ;;
    drain | lost | status | tag | checkpoint) _larder_names "$program" VOLUME "$@" ;;
    remove | replace) _larder_names "$program" DEVICE "$@" ;;
    fault) _larder_names "$program" DEVICE "$@" && _larder_terms "$program" fault ;;
    volume)
        if ((place == 2)); then
            printf '%s\n' add list remove
        else
            _larder_names "$program" VOLUME "$@"
        fi
        ;;
    esac
}

_larder() {
    # Bash parts words at = and :, so they are taken from the line instead.
    local line=${COMP_LINE:0:COMP_POINT} words current='' syntax='' candidates=''
    read -ra words <<<"$line"
    if [[ $line != *[[:space:]] ]]; then
        current=${words[-1]}
        unset 'words[-1]'
    fi
    local program=${words[0]} command=${words[1]-} previous=${words[-1]}

    if [[ -z $command ]]; then
        candidates="$(_larder_commands "$program") --help --version"
    elif [[ $current == *=* ]]; then
        syntax=$({ "$program" help keys && _larder_options "$program" "$command"; } 2>/dev/null |
            awk -F '[ =]+' -v name="${current%%=*}" '
                $1 == name { print $2 } /^  [a-z0-9-]+=/ && $2 == name { print $3 }')
        current=${current#*=}
    elif [[ $current == -* ]]; then
        candidates="$(_larder_options "$program" "$command" | cut -d ' ' -f 1) --help"
    elif [[ $previous == --* ]]; then
        syntax=$(_larder_options "$program" "$command" |
            awk -v name="$previous" '$1 == name { print $2 }')
    fi

    if [[ $syntax ]]; then
        candidates=$(_larder_choices "$syntax")
    elif [[ -z $candidates ]]; then
        candidates=$(_larder_operands "${words[@]}")
    fi

    mapfile -t COMPREPLY < <(compgen -W "$candidates" -- "$current")
    [[ $current == *:* ]] && COMPREPLY=("${COMPREPLY[@]#*:}")
    [[ ${COMPREPLY[0]-} == *= ]] && compopt -o nospace 2>/dev/null
    return 0
}

# Where nothing above matches, the word is a path.
complete -o default -F _larder larder
