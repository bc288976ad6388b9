// Package tree keeps what is known of the directory tree on flash: names, attributes, link
// targets, extended attributes, and which names do not exist. It knows no backing, and
// judges nothing: each fact carries an Era, and the caller decides which eras to trust.
//
// # One ordered map
//
// Every record has a position. A directory owns a run of positions, and a name's hash picks one
// of them, so a directory's entries lie together and in the order of a listing. Beside the names lie
// the attributes of files with several names, and the way from an ID back to its name.
//
// The map is cut into leaves of one page. A leaf is the image whose number is its first position, so the
// cache's own index finds it: there are no inner nodes, a mount reads no leaf, and a look-up reads one.
// Small directories share a leaf, and a change to a large one rewrites only one.
//
// # Invariants
//
//  1. Leaves do not overlap, in RAM or on flash. A position that no leaf covers is unknown.
//  2. A leaf says all that is known of its positions, and needs no other. So any leaf may be lost or evicted.
//  3. A name is known to be missing only by a record that says so, or inside a span of its own leaf.
//  4. Flush drops leaves before it writes any, and writes them in order. A crash may cut it
//     short anywhere, and leaves each position with its old facts, its new ones, or none.
//  5. The Totals are logged before any leaf that holds a new ID, so no crash gives an ID on flash to another file.
//
// A leaf on flash may be older than backing. Before the caller changes backing it logs a Doubt,
// and after a crash it has Void strike out what that covers.
//
// # Locking
//
// All methods are safe for concurrent use. One lock guards the leaves, and is not held during I/O.
package tree
