//! The writes that a client's `WAIT` has to speak for.

#[derive(Clone, Copy, Debug, Default)]
pub struct Written {
    /// A bit for each shard, modulo 64.
    shards: u64,
    /// The master generation of the last write.
    generation: u32,
    /// An earlier write went to an earlier master, and nothing has been said of it.
    has_orphans: bool,
    /// The client has been told whether the writes so far are safe.
    is_accounted: bool,
}

impl Written {
    #[inline]
    pub fn note(&mut self, shard: usize, generation: u32) {
        self.has_orphans = !self.is_accounted && self.is_in_doubt(generation);
        (self.generation, self.is_accounted) = (generation, false);
        self.shards |= 1 << (shard % 64);
    }

    pub fn note_accounted(&mut self) {
        self.is_accounted = true;
    }

    pub fn is_empty(&self) -> bool {
        self.shards == 0
    }

    pub fn includes(&self, shard: u16) -> bool {
        self.shards & (1 << (shard % 64)) != 0
    }

    /// If so, no count from the present master says whether every write survived.
    #[inline]
    pub fn is_in_doubt(&self, generation: u32) -> bool {
        self.shards != 0 && (self.has_orphans || self.generation != generation)
    }
}
