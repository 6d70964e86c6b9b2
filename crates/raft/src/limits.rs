//! The size limits of the store, and a budget that keeps a message within a limit.

/// The longest key, in bytes.
pub const MAX_KEY: usize = 1024;
/// The longest value, in bytes.
pub const MAX_VALUE: usize = 1 << 20;
/// The most bytes of keys and values in the store. Each replica holds them in memory, and a
/// snapshot of them too.
pub const MAX_STORE: usize = 512 << 20;
/// The most bytes of a list or of changes in one answer, unless a single entry is larger.
pub(crate) const MAX_PAGE: usize = 1 << 20;

/// What an entry of the store counts for, besides its key and its value. Replicas must agree on
/// when the store is full, so this must never change.
const ENTRY_OVERHEAD: usize = 64;

/// What a key with a value of `value_len` bytes counts for against the limits.
pub(crate) fn entry_size(key: &str, value_len: usize) -> usize {
    ENTRY_OVERHEAD + key.len() + value_len
}

/// Counts the bytes of the items that go into one message.
#[derive(Debug)]
pub(crate) struct ByteBudget {
    limit: usize,
    spent: usize,
}

impl ByteBudget {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, spent: 0 }
    }

    /// Counts an item of `size` bytes, and returns whether it fits.
    pub(crate) fn fits(&mut self, size: usize) -> bool {
        // The first item always fits. Otherwise a reader could never get past a large one.
        let is_first = self.spent == 0;
        self.spent += size;
        is_first || self.spent <= self.limit
    }
}
