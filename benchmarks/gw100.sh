#!/usr/bin/env bash
# The studies of docs/accuracy.md, and its CSV files and plots: gw100.sh [OPTIONS of lowgw gw100, such as --from DIR]
# It takes about an hour on two cores. Running it again computes only what is missing.
set -euo pipefail
docs=$(cd "$(dirname "$0")/../docs" && pwd)
options=("$@" --levels 1,1 --concurrent 2 --clean --json)
small=7440-59-7,7440-01-9,7440-37-1,7439-90-9,1333-74-0,14452-59-6,25681-79-2,7580-67-8,7693-26-7,7664-39-3,7647-01-0
small+=,7789-24-4,7727-37-9,7782-41-4,630-08-0,13768-60-0,7732-18-5,7647-14-5,17739-47-8,12185-09-0,7782-50-5
small+=,7664-41-7,7783-06-4,74-90-8,13283-31-3

study() {
    lowgw gw100 "${options[@]}" --plot "$docs/figures/$1.png" "${@:2}" |
        python "$(dirname "$0")/study_to_csv.py" > "$docs/data/$1.csv"
}

study gw100_stringent --protocol stringent
study gw100_paper --protocol paper
study scan_points --protocol paper --only $small --scan points=14,30 --scan continuation=w,pade
study scan_ri_basis --protocol paper --only $small --scan ri_basis=def2-SVP-RIFIT,def2-TZVPPD-RIFIT,def2-QZVPP-RIFIT
study scan_cutoff --protocol paper --only $small --scan cutoff=0,1,3
