#!/usr/bin/env bash
# The GW100 studies of docs/accuracy.md and docs/paper.md, with their CSV files and plots:
#     gw100.sh STUDY [OPTIONS of lowgw gw100, such as --from DIR]
# `table` needs CP2K's file BASIS_def2_QZVP_RI_ALL in the current folder. Running a study again computes only what is
# missing, and `lowgw results show ID` gives its statistics.
set -euo pipefail
docs=$(cd "$(dirname "$0")/../docs" && pwd)
file=BASIS_def2_QZVP_RI_ALL
authors=(--protocol paper --basis "$file#def2-QZVP" --ri-basis "$file#RI-5Z" --subspace 0.001)
# The 40 with the fewest AOs, of those that have no ECP and whose HOMO the paper counts.
small=7440-59-7,7440-01-9,1333-74-0,7580-67-8,14452-59-6,7440-37-1,7439-90-9,7693-26-7,7664-39-3,25681-79-2,7789-24-4
small+=,7647-01-0,25681-80-5,13768-60-0,630-08-0,7727-37-9,7782-41-4,7647-14-5,7732-18-5,17739-47-8,7783-06-4,7758-02-3
small+=,12185-09-0,7782-50-5,74-90-8,17108-85-9,13283-31-3,7664-41-7,23878-46-8,7726-95-6,7803-51-2,7783-40-6,7784-42-1
small+=,12190-70-4,124-38-9,50-00-0,74-86-2,7722-84-1,74-82-8,39297-86-4
scan=(--protocol paper --only "$small")
sets=def2-SVP-RIFIT,def2-TZVP-RIFIT,def2-TZVPP-RIFIT,def2-TZVPPD-RIFIT,def2-QZVPP-RIFIT

case ${1:-} in
    stringent | paper) name=gw100_$1 options=(--protocol "$1") ;;
    table) name=gw100_table options=("${authors[@]}" --scan points=10,20,26,28,30,32,34 --scan continuation=pade,w) ;;
    ri_basis) name=scan_ri_basis options=("${scan[@]}" --scan "ri_basis=$sets" --scan cutoff=1,3) ;;
    cutoff) name=scan_cutoff options=("${scan[@]}" --scan cutoff=0,0.5,1,2,3) ;;
    *) echo "Name a study: stringent, paper, table, ri_basis or cutoff." >&2 && exit 2 ;;
esac
[ ! -e "$docs/figures/$name.png" ] || options+=(--plot "$docs/figures/$name.png")  # only those that the docs show
study=$(lowgw gw100 "${options[@]}" --levels 1,1 --concurrent 3 --clean "${@:2}" --json)
python "$(dirname "$0")/study_to_csv.py" <<< "$study" > "$docs/data/$name.csv"
