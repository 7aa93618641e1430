# Arguments of Lightning's Trainer. Add others as +trainer.max_time=00:01:00:00.

max_epochs: 5  # passes over the training set; 0 stops after the baseline
accelerator: auto  # cpu or cuda; auto takes a CUDA GPU if there is one
devices: 1  # processes on this machine, which share each batch of data.batch_size
# 32-true; bf16-mixed or 16-mixed, which run a network in 16 bits; or auto, which is bf16-mixed where
# the hardware has bfloat16
precision: 32-true
gradient_clip_val: null  # a gradient with a larger norm is scaled down to this; null for no limit
log_every_n_steps: 10  # batches between two points of the training curves
checkpoint_minutes: 10  # between two checkpoints within an epoch of a gradient solver; null for none
checkpoint_steps: null  # the same in steps; whichever comes first counts
enable_progress_bar: null  # null shows a bar on a terminal, and a line an epoch elsewhere
