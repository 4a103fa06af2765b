# @package _global_
# Measure a classifier with more and more labels of each class. This is a sweep, with or without --multirun.
# For other numbers, add as in labels_a_class=2,5,20.
hydra:
  sweeper:
    params:
      labels_a_class: 1,3,10,30
