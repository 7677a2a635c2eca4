#!/usr/bin/env bash
# The GW100 studies of docs/accuracy.md and docs/paper.md, with their CSV files and plots:
#     gw100.sh STUDY [OPTIONS of lowgw gw100, such as --from DIR]
# `authors` and `table` need CP2K's file BASIS_def2_QZVP_RI_ALL in the current folder. Running a study again computes
# only what is missing.
set -euo pipefail
docs=$(cd "$(dirname "$0")/../docs" && pwd)
file=BASIS_def2_QZVP_RI_ALL
authors=(--protocol paper --basis "$file#def2-QZVP" --ri-basis "$file#RI-5Z" --subspace 0.001 --scan continuation=pade,w)
small=7440-59-7,7440-01-9,7440-37-1,7439-90-9,1333-74-0,14452-59-6,25681-79-2,7580-67-8,7693-26-7,7664-39-3,7647-01-0
small+=,7789-24-4,7727-37-9,7782-41-4,630-08-0,13768-60-0,7732-18-5,7647-14-5,17739-47-8,12185-09-0,7782-50-5
small+=,7664-41-7,7783-06-4,74-90-8,13283-31-3
scan=(--protocol paper --only "$small")

case ${1:-} in
    stringent | paper) name=gw100_$1 options=(--protocol "$1") ;;
    authors) name=gw100_authors options=("${authors[@]}") ;;
    table) name=gw100_table options=("${authors[@]}" --scan points=10,20,26,28,30,32,34) ;;
    points) name=scan_points options=("${scan[@]}" --scan points=14,30 --scan continuation=w,pade) ;;
    ri_basis) name=scan_ri_basis options=("${scan[@]}" --scan ri_basis=def2-SVP-RIFIT,def2-TZVPPD-RIFIT,def2-QZVPP-RIFIT) ;;
    cutoff) name=scan_cutoff options=("${scan[@]}" --scan cutoff=0,1,3) ;;
    *) echo "Name a study: stringent, paper, authors, table, points, ri_basis or cutoff." >&2 && exit 2 ;;
esac
[ ! -e "$docs/figures/$name.png" ] || options+=(--plot "$docs/figures/$name.png")  # only those that the docs show
study=$(lowgw gw100 "${options[@]}" "${@:2}" --levels 1,1 --concurrent 2 --clean --json)
python "$(dirname "$0")/study_to_csv.py" <<< "$study" > "$docs/data/$name.csv"
