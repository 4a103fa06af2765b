# Section 5 of the paper: 200 faulty queries from 50 excerpts.
_target_: melodyhmm.training.rank_order.RankOrderTuner
model: ${model}
excerpts: 50
copies: 4
notes: 25
level: high # low, medium or high
listed: 20
generations: 12
population: 8
seed: ${seed}
