_target_: melodyhmm.training.note_hmm.NoteHMMTrainer
model: ${model}
