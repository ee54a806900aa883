# Plots the bursts: a line for each file in `runs`, whose rows are a second and its p99.
set terminal svg size 880,400 font "sans,13" background rgb "white"
set output svg
set title "Bursty writes: p99 of each second, from the intended start"
set xlabel "seconds"
set ylabel "milliseconds"
set logscale y
set format y "%g"
set grid ytics
set key below
plot for [run in runs] run using 1:($2 / 1000) with lines title run noenhanced
