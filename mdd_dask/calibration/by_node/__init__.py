"""The misfit where shots are dense: each receiver gather against its ghost and its neighbours."""
